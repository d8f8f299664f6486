site_name: probint_jax
site_description: Randomised ODE integrators in JAX
# The site then works from a folder, with no server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - index.md
  - Guides:
      - solving.md
      - switches.md
      - events.md
      - delays.md
      - calibration.md
      - assimilation.md
      - neural-fields.md
      - data-files.md
      - model-files.md
      - command.md
      - scaling.md
      - migrating.md
      - extending.md
  - Background:
      - choosing.md
      - theory.md
      - performance.md
      - architecture.md
  - Look up:
      - api.md
      - reference.md
      - compatibility.md

validation:
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { warnings: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: [mean, std, cov, quantile, plot, plot_error]
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
