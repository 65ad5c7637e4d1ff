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
  - Recipes:
      - your-data.md
      - your-simulator.md
      - inputs.md
      - designs.md
      - outputs.md
      - records.md
      - multi-fidelity.md
      - sensitivity.md
      - optimization.md
      - limits.md
      - bayesian.md
      - pure-core.md
      - own-parts.md
      - studies.md
  - Explanations:
      - models.md
      - trust.md
      - mathematics.md
      - reproduction.md
      - springback.md
      - calculix.md
      - architecture.md
  - Reference:
      - glossary.md
      - commands.md
      - benchmarks.md
      - file-formats.md
      - model-files.md
      - coming-from-r.md
      - troubleshooting.md
      - changelog.md
      - api.md
