site_name: lightning-fp
site_description: Where the state of an SDE will be, and how wrong that answer can be
strict: true
validation: {anchors: warn, omitted_files: warn}
hooks: [docs/hooks.py]
exclude_docs: "*.py"
extra_css: [manual.css]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:FencedExamples]
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options: {warn_missing_types: false}
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
nav:
  - index.md
  - Tutorials: [tutorials/sde.md, tutorials/estimate.md, tutorials/operator.md]
  - How-to guides:
      - how-to/problems.md
      - how-to/accuracy.md
      - how-to/queries.md
      - how-to/events.md
      - how-to/rare_events.md
      - how-to/filtering.md
      - how-to/certify.md
      - how-to/families.md
      - how-to/satellites.md
      - how-to/forces.md
      - how-to/collisions.md
      - how-to/screening.md
      - how-to/lightning.md
      - how-to/devices.md
      - how-to/extending.md
      - how-to/gallery.md
  - Explanation:
      - explanation/alternatives.md
      - explanation/method.md
      - explanation/bending.md
      - explanation/long_horizons.md
      - explanation/many_dimensions.md
      - explanation/families.md
      - explanation/guarantees.md
      - explanation/importance_sampling.md
      - explanation/orbits.md
      - explanation/conjunctions.md
      - explanation/results.md
      - explanation/speed.md
      - explanation/paper.md
      - explanation/architecture.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/api.md
      - reference/settings.md
      - reference/files.md
      - reference/messages.md
