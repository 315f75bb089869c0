site_name: napari-stnltv
theme: readthedocs
nav:
  - index.md
  - installing.md
  - Tutorials: [tutorial-microscopy.md, tutorial-spectral.md, tutorial-scripting.md]
  - Using it: [choosing.md, widgets.md, restore.md, command-line.md, noise.md, instrument.md,
               deconvolution.md, files.md, large-images.md, limits.md]
  - The method: [pipeline.md, quality.md, solve.md, paper.md, performance.md]
  - Reference: [api.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            heading_level: 3
            members: [adjoint, norm_bound, save, load, to_dict, from_dict]
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
