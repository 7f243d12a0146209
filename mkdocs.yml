site_name: torchsub
site_description: Pick the best k of n candidates, on PyTorch tensors.
site_dir: out/site

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [site.css]

nav:
  - What is your job?: index.md
  - Examples: examples.md
  - Curating:
      - A data set: curation.md
      - The command line: command-line.md
  - Selecting:
      - Methods: methods.md
      - Large k: large-k.md
      - Embeddings: embeddings.md
      - Small problems: batches.md
      - Objectives: objectives.md
      - Input: input.md
      - Constraints: constraints.md
  - Proving:
      - Refine and certify: optimum.md
      - Guarantees: guarantees.md
  - Scaling:
      - Memory: memory.md
      - GPUs: gpu.md
      - Several machines: distributed.md
  - Reference:
      - API: api.md
      - Glossary: glossary.md
      - From other libraries: switching.md
      - Benchmarks: benchmarks.md
      - The paper: paper.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
