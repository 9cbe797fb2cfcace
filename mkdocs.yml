site_name: torchdeem
site_description: Cluster tensors in PyTorch
site_dir: build/site
use_directory_urls: false # so that the site also opens from a folder
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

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
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$", "!_state_dict$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - index.md
  - Using it:
      - guide.md
      - embeddings.md
      - layers.md
      - pipelines.md
      - features.md
      - study.md
      - significance.md
  - Reference:
      - api.md
      - api/nn.md
      - api/features.md
      - api/metrics.md
      - api/datasets.md
      - plots.md
      - cli.md
      - limits.md
  - Method and benchmarks:
      - method.md
      - accuracy.md
      - performance.md
      - architecture.md
