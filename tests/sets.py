"""Files that hold several images, and images that take several files."""

import tifffile
import zarr


def write_ome_set(folder, data, companion=False):
    """(positions, channels, rows, columns) of uint16, as one file p?c?.ome.tif for each plane."""
    folder.mkdir(exist_ok=True)
    positions, channels, rows, columns = data.shape

    def uuid(p, c):
        return f"urn:uuid:00000000-0000-4000-8000-0000000000{p}{c}"

    def document(own, content):
        schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="{own}">{content}</OME>'

    images = ""
    for p in range(positions):
        images += (
            f'<Image ID="Image:{p}" Name="site {p}"><Pixels ID="Pixels:{p}" Type="uint16" '
            f'DimensionOrder="XYCZT" SizeX="{columns}" SizeY="{rows}" SizeC="{channels}" '
            f'SizeZ="1" SizeT="1" PhysicalSizeX="{p + 1}" PhysicalSizeY="{p + 1}">'
        )
        for c in range(channels):
            images += f'<Channel ID="Channel:{p}:{c}" SamplesPerPixel="1"/>'
        for c in range(channels):
            images += f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1">'
            images += f'<UUID FileName="p{p}c{c}.ome.tif">{uuid(p, c)}</UUID></TiffData>'
        images += "</Pixels></Image>"
    if companion:
        (folder / "all.companion.ome").write_text(document(uuid(9, 9), images))
        images = f'<BinaryOnly MetadataFile="all.companion.ome" UUID="{uuid(9, 9)}"/>'
    for p in range(positions):
        for c in range(channels):
            xml = document(uuid(p, c), images)
            tifffile.imwrite(
                folder / f"p{p}c{c}.ome.tif", data[p, c], description=xml, metadata=None
            )


def write_plate(path, data, wells=("A/1", "B/12")):
    """(wells, fields, rows, columns) as an OME-Zarr 0.4 plate."""
    plate = zarr.create_group(path, zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": well} for well in wells]}
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2, 2]}]}
    for name, fields in zip(wells, data, strict=True):
        well = plate.create_group(name)
        well.attrs["well"] = {"images": [{"path": str(n)} for n in range(len(fields))]}
        for number, field in enumerate(fields):
            image = well.create_group(str(number))
            image.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
            image.create_array("0", data=field)
