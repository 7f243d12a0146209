"""Methods: which rows and which candidates a greedy step reads."""
