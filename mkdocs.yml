site_name: torch_hjprox
use_directory_urls: false # so that site/index.html also opens as a file
exclude_docs: /tools/
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, torch_hjprox]

# These add the pages that are not in docs/: index.md, contributing.md, changelog.md and api/.
hooks:
  - docs/tools/repository_links.py
  - docs/tools/api_pages.py

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - training.md
      - optimizers.md
      - penalties.md
      - gallery.md
      - models.md
      - sparsify.md
      - units.md
      - prune.md
      - export.md
      - stacks.md
      - gpu.md
      - solvers.md
  - Background:
      - sampler.md
      - results.md
      - speed.md
      - The papers: papers.md
  - Reference:
      - All names: reference.md
      - api/torch_hjprox.md
      - api/regularizers.md
      - api/solvers.md
      - api/solvers.theory.md
      - api/sparsify.md
      - api/integrations.md
  - Development:
      - contributing.md
      - architecture.md
      - changelog.md
not_in_nav: /source/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from other hosts
  icon:
    logo: material/dots-grid
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light mode }
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/griffe_extensions.py]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false # a solver lists the options that its **options takes
            filters: ["!^_"]
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
