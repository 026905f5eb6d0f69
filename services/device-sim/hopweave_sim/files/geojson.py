"""GeoJSON's features."""

import re
from pathlib import Path

from hopweave_sim.files.json_values import Fields, JsonObject, flatten, is_list
from hopweave_sim.files.text import FileError, quoted


def is_feature(value: JsonObject) -> bool:
    return isinstance(value.get("geometry"), JsonObject) or value.get("type") == "Feature"


def feature_fields(path: Path, line: int, feature: JsonObject) -> Fields:
    fields = list(flatten("", feature.get("properties")))
    fields += flatten("feature.id", feature.get("id"))
    geometry, point = feature.get("geometry"), None
    if isinstance(geometry, JsonObject):
        kind, point = str(geometry.get("type")).strip(), geometry.get("coordinates")
        if kind.lower() == "multipoint" and is_list(point) and len(point) == 1:
            point = point[0]
        elif kind.lower() != "point":
            cause = f"the feature is a {quoted(kind)}, and only points can be used"
            raise FileError(path, line, cause)
    point = point or [None, None]
    if not is_list(point) or len(point) < 2 or any(isinstance(n, list) for n in point):
        raise FileError(path, line, "a point's coordinates must be [longitude, latitude]")
    fields += flatten("geometry.longitude", point[0])
    fields += flatten("geometry.latitude", point[1])
    return fields


def check_coordinate_system(path: Path, line: int, value: JsonObject) -> None:
    system = value.get("crs")
    if not isinstance(system, JsonObject):
        return
    name = " ".join(text for _, text in flatten("", system.get("properties")))
    if not re.search(r"(?i)crs:?84|\b(4326|4258|4269|4979)\b", name):
        cause = f"the coordinate system is {quoted(name)}: export the layer as WGS 84"
        raise FileError(path, line, cause)
