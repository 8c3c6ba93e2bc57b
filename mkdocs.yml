site_name: torch_scsa
site_description: Sparse recovery in PyTorch
# The site also opens from the disk, without a server.
use_directory_urls: false

nav:
  - index.md
  - Guides:
      - vectors.md
      - noise.md
      - regression.md
      - posterior.md
      - locate.md
      - operators.md
      - images.md
      - layers.md
      - autoencoders.md
      - training.md
      - gpu.md
      - command-line.md
      - examples.md
  - Reference:
      - reference.md
      - layer-reference.md
      - command-reference.md
      - api.md
      - mathematics.md
      - limits.md
      - paper.md
      - measurements.md
      - architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 4}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            extensions: [make/docstrings.py]
            filters: ["!^_", "!^extra_repr$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
