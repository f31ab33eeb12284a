site_name: skar
site_description: Autoregressive time-series models as scikit-learn estimators
strict: true
use_directory_urls: false # so that links also work in a copy that is opened from disk
hooks: [docs/site/hooks.py]
exclude_docs: /site/ # the code and the theme that build the site are not pages of it
watch: [README.md]

theme:
  name: material
  custom_dir: docs/site/theme
  font: false # the reader's own fonts, so that a page fetches nothing from another host
  features: [navigation.sections, navigation.footer, search.highlight]
extra_css: [manual.css]

plugins:
  - search:
      separator: '[\s\-,:=()\[\]"/]+|\.(?!\d)'

markdown_extensions:
  - attr_list
  - def_list
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - Sunspots: tutorial.md
      - Seasons and Box-Cox: seasons.md
  - Guide:
      - x-and-y.md
      - Choosing a model: choosing-a-model.md
      - automatic.md
      - any-regressor.md
      - panels.md
      - vector.md
      - evaluation.md
      - distributions.md
      - scale.md
      - From statsmodels or R: from-statsmodels-and-r.md
  - Background:
      - methods.md
      - performance.md
      - promises.md
      - architecture.md
  - api.md
