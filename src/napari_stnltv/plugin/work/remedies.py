"""What the command says of a batch, with remedies that the window offers in place of its flags."""

import re

_BY_ITSELF = "Open it, and restore it by itself"
_REWORDED = (
    (r"Restore it by itself, and give --modality.*", f"{_BY_ITSELF} with its optics typed in."),
    (r"(?<=all of the optics\. )Give (--.*)", lambda found: _optics_to_type(found[1])),
    (r"Give a letter of T, Z, C, Y, X for each, as in --axes.*", "Open it, and type its Axes."),
    (r"Repeat those, choose another folder, or add --overwrite.*", "Choose another folder."),
    (r"(?:, or add|Add) --overwrite[^.]*\.", lambda found: _another_folder(found[0])),
    (
        r"^spacing has \d entries\..*",
        f"The voxel size that was typed is for other axes than this image has. {_BY_ITSELF}.",
    ),
    (r"The settings' voxel size", "The typed voxel size"),
)


def in_the_window(text: str) -> str:
    for pattern, words in _REWORDED:
        text = re.sub(pattern, words, text)
    return text


def _optics_to_type(flags: str) -> str:
    names = ", ".join(re.findall(r"--(\w+)", flags))
    names = re.sub(r"\bna\b", "NA", names.replace("modality", "kind of microscope"))
    return f"It lacks: {names}. Open it, and type that under Optics."


def _another_folder(found: str) -> str:
    return (", or choose" if found.startswith(",") else "Choose") + " another folder."
