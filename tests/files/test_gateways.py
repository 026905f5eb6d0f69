import io
import json
import re
import zipfile

import numpy as np
import pytest
from chirpstack_api import api
from google.protobuf.json_format import MessageToJson

from hopweave_sim.files.description import kind_of
from hopweave_sim.files.gateways import read_gateways
from hopweave_sim.files.text import FileError, read_text

SITES = [("Roof", "0016c001ff10a235", 47.376, 8.541), ("Mühle", "b827ebfffe000102", 47.401, 8.602)]
TABLE = "name,eui,lat,lon\n" + "".join(",".join(map(str, site)) + "\n" for site in SITES)


def located(latitude, longitude):
    return {"location": {"latitude": latitude, "longitude": longitude}}


def feature(name, eui, latitude, longitude):
    point = {"type": "Point", "coordinates": [longitude, latitude, 400]}
    return {"type": "Feature", "properties": {"name": name, "eui": eui}, "geometry": point}


def chirpstack_list(total=2, **options):
    items = [{"gateway_id": eui, "name": name, **located(*at)} for name, eui, *at in SITES]
    return MessageToJson(api.ListGatewaysResponse(total_count=total, result=items), **options)


def placemark(name, eui, latitude, longitude):
    return (
        f"<Placemark><name>{name}</name><LookAt><longitude>1</longitude></LookAt>"
        f'<ExtendedData><Data name="EUI"><value>{eui}</value></Data></ExtendedData>'
        f"<Point><gx:drawOrder>1</gx:drawOrder><coordinates>\n{longitude},{latitude},0\n"
        "</coordinates></Point></Placemark>"
    )


def zipped(name, text):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, text)
    return packed.getvalue()


def objects(shape):
    return json.dumps([shape(name, eui, {"lat": lat, "lon": lon}) for name, eui, lat, lon in SITES])


KML = f"<kml><Folder><name>Plan</name>{''.join(placemark(*s) for s in SITES)}</Folder></kml>"
PSQL = r"""     gateway_id     | name  | description  | latitude | longitude
--------------------+-------+--------------+----------+-----------
 \x0016c001ff10a235 | Roof  | north | side+|   47.376 |     8.541
                    |       | by the "mast |          |
 \xb827ebfffe000102 | Mühle |              |   47.401 |     8.602
(2 rows)
"""
THINGS_STACK = [
    {"ids": {"gateway_id": "gw", "eui": eui.upper()}, "name": name, "antennas": [located(*at)]}
    for name, eui, *at in SITES
]
FORMS = {
    "csv": TABLE,
    "tsv": TABLE.replace(",", "\t"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "semicolons with points": TABLE.replace(",", ";"),
    "quoted decimal commas": TABLE.replace("47.376", '"47,376"'),
    "other names": TABLE.replace("name,eui,lat,lon", "NAME,Gateway EUI,Latitude (°),LNG"),
    "stray spaces": TABLE.replace(",", "\xa0 , "),
    "empty rows": "\n,,,\n" + TABLE.replace("\n", "\n\n,,,\n"),
    "title": '[Export] "Sites, May\n\n' + TABLE,
    "excel's separator line": "sep=;\n" + TABLE.replace(",", ";"),
    "repeated header": TABLE + "name,eui,lat,lon\n",
    "terminal colours": TABLE.replace("Roof", "\x1b[1;32mRoof\x1b[0m"),
    "full-width digits": TABLE.replace("47.376", "４７．３７６"),
    "totals": TABLE + "Total,,94.777,17.143\n",
    "code fence": f"```csv\n{TABLE}```\n",
    "eui with colons": TABLE.replace("0016c001ff10a235", "00:16:C0:01:FF:10:A2:35"),
    "eui as an id": TABLE.replace("eui", "id").replace(",0016", ",eui-0016"),
    "chirpstack": chirpstack_list(),
    "chirpstack in snake case": chirpstack_list(preserving_proto_field_name=True),
    "things stack api": json.dumps({"gateways": THINGS_STACK}),
    "things stack cli": json.dumps(THINGS_STACK, indent=2),
    "json with a title": "My gateways\n" + json.dumps(THINGS_STACK),
    "json lines": "\n".join(map(json.dumps, THINGS_STACK)),
    "json among messages": f'INFO {{"a": 1}}\n{json.dumps(THINGS_STACK)}\nWARN {{"b": 2}}',
    "chirpstack 3": objects(
        lambda name, eui, at: {"id": eui, "name": name, "networkServerID": "1", "location": at}
    ),
    "lorawan-server": objects(lambda name, eui, at: {"mac": eui, "desc": name, "gpspos": at}),
    "nested position": objects(
        lambda name, eui, at: {"name": name, "eui": eui, "site": {"geo": at}}
    ),
    "keyed by eui": json.dumps(
        {"all": {eui: {"title": name, **located(*at)} for name, eui, *at in SITES}}
    ),
    "name beside an eui": TABLE.replace("name", "Site name"),
    "name in other words": TABLE.replace("name", "Name of site"),
    "prefixed position": TABLE.replace("lat,lon", "antenna_lat,antenna_lon"),
    "a date and a radio's details": TABLE.replace("lon", "lon,Install date,modulation")
    .replace("1\n", "1,,\n")
    .replace("2\n", "2,,\n"),
    "gps alone": TABLE.replace("lat,lon", "GPS latitude,GPS longitude"),
    "minutes and seconds": TABLE.replace("47.376,8.541", "47°22'33.6″N,E 8° 32.46'"),
    "well-known text": "WKT,name,eui\n"
    + "".join(f"POINT ({lon} {lat}),{name},{eui}\n" for name, eui, lat, lon in SITES),
    "kibana": "name.keyword,eui,location\n"
    + "".join(f'{name},{eui},"{lat}, {lon}"\n' for name, eui, lat, lon in SITES),
    "psql": PSQL,
    "psql in unicode": PSQL.replace("-+-", "-┼-").replace("-", "─").replace("+|", "↵│"),
    "psql unaligned": TABLE.replace(",", "|") + "(2 rows)\n",
    "psql expanded": "".join(
        f"-[ RECORD 1 ]--\nname | {name}\neui | \\x{eui}\nlat | {lat}\nlon | {lon}\n"
        for name, eui, lat, lon in SITES
    ),
    "postgres copy": TABLE.replace(",", "\t").replace("\t0016", "\t\\\\x0016"),
    "markdown": re.sub(
        "(?m)^(.+)$", r"|\1|", TABLE.replace("lon\n", "lon\n:--,--,--,--:\n")
    ).replace(",", "|"),
    "kml": KML,
    "kmz": zipped("doc.kml", KML),
    "kml in a declared encoding": f'<?xml version="1.0" encoding="cp850"?>{KML}'.encode("cp850"),
    "kml from a gis": re.sub(
        r"<Data( .*?>)<value>(\w+)</value></Data>", r"<SimpleData\1\2</SimpleData>", KML
    ),
    "kml with descriptions": re.sub(
        r"<Ext.*?<value>(\w+).*?</ExtendedData>",
        r"<description><![CDATA[<b>EUI:</b> \1<br>]]></description>",
        KML,
    ),
    "geojson": json.dumps({"type": "FeatureCollection", "features": [feature(*s) for s in SITES]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_gateways(write, form):
    path = write(FORMS[form])
    listed = read_gateways(path)
    assert kind_of(path) == "gateways"
    assert listed.names == ["Roof", "Mühle"]
    assert listed.euis == [0x0016C001FF10A235, 0xB827EBFFFE000102]
    assert listed.latitude.tolist() == [47.376, 47.401]
    assert listed.longitude.tolist() == [8.541, 8.602]
    assert listed.skipped == 0


def test_zurich_has_134_gateways(shared):
    listed = read_gateways(shared / "data/zurich-gateways.csv")
    assert (len(set(listed.names)), listed.skipped) == (134, 0)
    assert listed.euis[listed.names.index("eui-0001fcc23d0e10fa")] == 0x0001FCC23D0E10FA


def test_projection_keeps_distances_and_directions(write):
    listed = read_gateways(write("lat,lon\n60,10\n60.1,10\n60,10.2\n"))
    assert listed.y_m[1] - listed.y_m[0] == pytest.approx(11_119.5, abs=1)
    assert listed.x_m[2] - listed.x_m[0] == pytest.approx(11_119.5, abs=1)


def test_gateways_either_side_of_the_180th_meridian_are_neighbours(write):
    listed = read_gateways(write("lat,lon\n1 S,179.99 E\n1° S,179.99° W\n"))
    assert listed.latitude.tolist() == [-1, -1]
    assert np.diff(listed.x_m) == pytest.approx(2223.6, abs=1)


def test_gateways_with_no_position_are_skipped_with_a_warning(write, caplog):
    listed = read_gateways(write("name,lat,lon\na,,\nb,NA,NA\nc,0,0\nd,51.48,0\ne,47,\n"))
    assert (listed.names, listed.skipped) == (["d"], 4)
    assert "line 4: gateway 'c' has no position" in caplog.text


def test_network_servers_gateways_with_no_location_are_counted(write):
    gateways = [*THINGS_STACK, {"ids": {"gateway_id": "new"}}, {"antennas": [{"location": {}}]}]
    assert read_gateways(write(json.dumps({"gateways": gateways}))).skipped == 2


def test_protobuf_leaves_out_the_longitude_of_greenwich(write):
    gateway = {"ids": {"gateway_id": "a"}, "antennas": [{"location": {"latitude": 51.48}}]}
    assert read_gateways(write(json.dumps([gateway]))).longitude.tolist() == [0]


def test_paths_and_areas_of_a_map_are_skipped(write, caplog):
    path = "<LineString><coordinates>8,47 9,48</coordinates></LineString>"
    content = KML.replace("</Folder>", f"<Placemark><name>Road</name>{path}</Placemark></Folder>")
    assert read_gateways(write(content)).skipped == 1
    assert "line 5: gateway 'Road' has no position" in caplog.text


def test_name_of_a_whole_list_is_not_its_gateways(write):
    content = json.dumps({"name": "Plan", "sites": [{"lat": 47, "lon": 8}, {"lat": 47, "lon": 9}]})
    assert read_gateways(write(content)).names == ["gateway-1", "gateway-2"]


def test_kmz_is_held_to_the_size_limit_when_unpacked(write):
    with pytest.raises(FileError, match="KML inside is larger"):
        read_text(write(zipped("doc.kml", " " * 1001)), max_bytes=1000)


def test_zero_zero_in_metres_is_a_position(write):
    listed = read_gateways(write("x,y\n0,0\n1500,-20.5\n"))
    assert (listed.x_m.tolist(), listed.y_m.tolist()) == ([0, 1500], [0, -20.5])
    assert (listed.origin, listed.latitude, listed.names[0]) == (None, None, "gateway-1")


@pytest.mark.parametrize(
    ("table", "x_m"),
    [
        ("x_m;y_m\n1.250;20,5\n", 1250),
        ("x_m;y_m\n1.250;20.5\n", 1.25),
        ("x_m;y_m\n1,250;20\n", 1.25),
        ("x_m,y_m\n1.250,20\n", 1.25),
        ('x_m,y_m\n"1,250",20.5\n', 1250),
        ("x_m;y_m\n2'683'250.5;1 247 000\n", 2_683_250.5),
    ],
)
def test_other_numbers_in_the_file_settle_a_thousands_mark(write, table, x_m):
    assert read_gateways(write(table)).x_m[0] == x_m


def test_repeated_names_and_euis_are_made_distinct(write, caplog):
    listed = read_gateways(write(TABLE + "Roof,0016c001ff10a235,47.3,8.5\n"))
    assert (listed.names[2], listed.euis[2]) == ("Roof (2)", None)
    assert "repeats an earlier EUI" in caplog.text


def test_names_carry_no_control_characters(write):
    assert read_gateways(write('name,lat,lon\n"a\x1b\nb",1,2\n')).names == ["a b"]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (chirpstack_list(total=250), "lists 2 of 250"),
        (TABLE + "Swapped,,8.5,47.3\n", "line 4: gateway 'Swapped' is over 1,000 km"),
        (TABLE.replace("0016c001ff10a235", "1.6E+13"), "line 2: .*EUI that is not 16 hex"),
        ("lat,lon,height\n47,8\n", "line 2: fewer values"),
    ],
)
def test_suspicious_lists_get_a_warning(write, caplog, content, warning):
    read_gateways(write(content))
    assert re.search(warning, caplog.text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("name,lat,lon\n", "lists no gateways"),
        ("name,height\na,3\n", "line 1: no header with latitude"),
        ("lat,lon\n0,0\n", "line 2: no gateway has a position"),
        ("lat,lon\n47,1,8,5\n", "line 2: 4 values"),
        ("Title\n\nlat,lon\n47,8\n147,8\n", "line 5: lat '147' is not between -90 and 90"),
        ("lat,lon\ninf,8\n", "line 2: lat 'inf' is not a number"),
        ("lat,latitude,lon\n47,46,8\n", "line 2: .*disagree"),
        ("x,y\n8.541,47.376\n8.602,47.401\n", "line 2: .*degrees or metres"),
        ("x;y\n1.250;300\n", "line 2: .*could be 1.250 or 1250"),
        ('lat,lon,name\n47,8,"a\n46,8,b\n', "line 2: a quote"),
        ('name,lat,lon\n"a,47,8\n"b",46,8\n', "line 2: a quote"),
        ('[{"lat": 47, "lon": 8},\n{"x": 5, "y": 5}]', "line 2: .*degrees or metres throughout"),
        ('[{"lat": 47, "lat": 46, "lon": 8}]', "line 1: .*disagree"),
        ('{"result": [\n{"lat": 47, "lon": 8},\n{"lat": 91, "lon": 8}]}', "line 3: lat '91'"),
        ('[{"lat": 47, "lon": 8},\n{"lat": 4', "line 2: .*ends too soon"),
        ('{"type": "Feature", "geometry": {"type": "Polygon"}}', "only points"),
        ('{"crs": {"properties": {"name": "EPSG:2056"}}, "features": []}', "WGS 84"),
        ('[{"lat": 47, "lon": 8}]\n"lat": 46, "lon": 8}]', "line 2: .*outside any object"),
        ("<kml>\n<Placemark></kml>", "line 2: not valid XML"),
        ('<!DOCTYPE kml [<!ENTITY a "b">]><kml>&a;</kml>', "entities are not read"),
        ("<kml><NetworkLink/></kml>", "only links to a map"),
        (KML.replace("8.541,47.376", "8,541,47,376"), "must be longitude,latitude"),
        (zipped("xl/workbook.xml", ""), "a workbook"),
        pytest.param("[" * 5000, "nested too deeply", id="deep"),
    ],
)
def test_bad_lists_name_the_line_and_the_cause(write, content, message):
    with pytest.raises(FileError, match=message):
        read_gateways(write(content))
