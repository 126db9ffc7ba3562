site_name: torch-siamp
site_description: Side-information-aided AMP as an unfolded PyTorch network
use_directory_urls: false # so that site/index.html opens without a server

nav:
  - Home: index.md # the README
  - tutorial.md
  - gallery.md
  - Replace a part: [pilots.md, denoisers.md, layers.md, side-information.md, pytorch-tools.md]
  - Run experiments: [simulation.md, training.md, evaluation.md, recordings.md]
  - Use other methods: [no-gains.md, tracking.md, recurrent.md, many-antennas.md]
  - Reference: [algorithm.md, commands.md, files.md, architecture.md, api.md]
  - Results: [which-receiver.md, reproduction.md, beyond-the-paper.md, trained-models.md, performance.md]

theme:
  name: material
  font: false # nothing comes from another host
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "!^extra_repr$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

hooks: [scripts/mkdocs_hooks.py]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
