name: napari-stnltv
display_name: ST-NLTV
categories: [Image Processing, IO]
contributions:
  commands:
    - id: napari-stnltv.restore
      title: Restore
      python_name: napari_stnltv.plugin.widgets.restore:RestoreWidget
    - id: napari-stnltv.simulate
      title: Simulate degradation
      python_name: napari_stnltv.plugin.widgets.simulate:SimulateWidget
    - id: napari-stnltv.compare
      title: Compare
      python_name: napari_stnltv.plugin.widgets.compare:CompareWidget
    - id: napari-stnltv.unmix
      title: Unmix
      python_name: napari_stnltv.plugin.widgets.unmix:UnmixWidget
    - id: napari-stnltv.read
      title: Read spectral and microscope files
      python_name: napari_stnltv.plugin.files:get_reader
    - id: napari-stnltv.write
      title: Write an image with its metadata
      python_name: napari_stnltv.plugin.files:write_layers
    - id: napari-stnltv.phantom
      title: Open Fluorescence phantom
      python_name: napari_stnltv.plugin.samples:phantom
    - id: napari-stnltv.astronaut
      title: Open Astronaut
      python_name: napari_stnltv.plugin.samples:astronaut
    - id: napari-stnltv.coffee
      title: Open Coffee
      python_name: napari_stnltv.plugin.samples:coffee
    - id: napari-stnltv.chelsea
      title: Open Chelsea
      python_name: napari_stnltv.plugin.samples:chelsea
    - id: napari-stnltv.indian_pines
      title: Open Indian Pines
      python_name: napari_stnltv.plugin.samples:indian_pines
  widgets:
    - command: napari-stnltv.restore
      display_name: Restore
    - command: napari-stnltv.simulate
      display_name: Simulate degradation
    - command: napari-stnltv.compare
      display_name: Compare
    - command: napari-stnltv.unmix
      display_name: Unmix
  menus:
    napari/layers/filter:
      - command: napari-stnltv.restore
      - command: napari-stnltv.simulate
      - command: napari-stnltv.compare
      - command: napari-stnltv.unmix
  readers:
    - command: napari-stnltv.read
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.lsm", "*.btf", "*.qptiff", "*.tf2", "*.tf8", "*.stk", "*.svs", "*.ndpi",
        "*.zarr", "*.nd2", "*.czi", "*.lif",
        "*.dv", "*.r3d", "*.mrc", "*.mrcs", "*.rec", "*.ims", "*.h5", "*.hdf5", "*.he5", "*.hspy",
        "*.nc", "*.nc4", "*.mat", "*.npy", "*.lan", "*.png", "*.jpg", "*.jpeg",
        "*.hdr", "*.img", "*.dat", "*.raw", "*.bsq", "*.bil", "*.bip", "*.bin",
        "*.jp2", "*.j2k", "*.vrt", "*.gpkg", "*.ntf", "*.nitf", "*.pix", "*.ers", "*.sdat", "*.mrf",
        "*.cub", "*.hgt", "*.dt0", "*.dt1", "*.dt2", "*.grb", "*.grb2", "*.grib", "*.grib2",
        "*.mbtiles", "*.flt", "*.asc", "*.grd", "*.rst", "*.dem", "*.map",
        "*.wdf", "*.dm3", "*.dm4", "*.emd", "*.bcf", "*.ser", "*.emi", "*.rpl", "*.spd", "*.pts",
        "*.sur", "*.tvf", "*.elid", "*.prz", "*.unf", "*.blo", "*.mib", "*.tvips", "*.xml",
        # ENVI data files often have no extension. A lone * would claim every other plugin's files.
        "*[!.][!.][!.][!.][!.][!.][!.][!.]", "[!.][!.][!.][!.][!.][!.][!.]",
        "[!.][!.][!.][!.][!.][!.]", "[!.][!.][!.][!.][!.]", "[!.][!.][!.][!.]", "[!.][!.][!.]",
        "[!.][!.]", "[!.]",
      ]
  writers:
    - command: napari-stnltv.write
      display_name: OME-TIFF
      layer_types: ["image+"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-stnltv.write
      display_name: GeoTIFF or TIFF
      layer_types: ["image+"]
      filename_extensions: [".tif", ".tiff"]
    - command: napari-stnltv.write
      display_name: OME-Zarr
      layer_types: ["image+"]
      filename_extensions: [".zarr", ".ome.zarr"]
    - command: napari-stnltv.write
      display_name: ENVI
      layer_types: ["image+"]
      filename_extensions: [".hdr", ".img"]
    - command: napari-stnltv.write
      display_name: NumPy
      layer_types: ["image+"]
      filename_extensions: [".npy"]
    - command: napari-stnltv.write
      display_name: PNG
      layer_types: ["image+"]
      filename_extensions: [".png"]
  sample_data:
    - command: napari-stnltv.phantom
      key: phantom
      display_name: Fluorescence phantom
    - command: napari-stnltv.astronaut
      key: astronaut
      display_name: Astronaut
    - command: napari-stnltv.coffee
      key: coffee
      display_name: Coffee
    - command: napari-stnltv.chelsea
      key: chelsea
      display_name: Chelsea
    - command: napari-stnltv.indian_pines
      key: indian-pines
      display_name: Indian Pines (needs the tensorly extra)
