site_name: fgp_jax
use_directory_urls: false
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: "*.py"
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            filters: ["!^_", "!^tree_"]
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Tasks:
      - your-data.md
      - your-simulator.md
      - inputs.md
      - outputs.md
      - records.md
      - multi-fidelity.md
      - trust.md
      - sensitivity.md
      - optimization.md
      - calibration.md
      - models.md
  - Research:
      - pure-core.md
      - own-parts.md
      - reproduction.md
      - springback.md
      - mathematics.md
      - architecture.md
  - Reference:
      - glossary.md
      - benchmarks.md
      - file-formats.md
      - troubleshooting.md
      - commands.md
      - api.md
      - changelog.md
