"""Whatever GDAL opens, through rasterio."""
