"""In the repository `kernels/` stands beside this package, not inside it as it does once installed.

Python started in the checkout imports this copy whatever is installed, so show it the way.
"""

import os
import sys

_HERE = os.path.dirname(__file__)
if not os.path.isdir(os.path.join(_HERE, "kernels")):
    sys.modules["torchsub"].__path__.append(os.path.dirname(_HERE))
