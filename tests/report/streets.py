"""Five streets around a block, in metres from the point where UTM zone 32's meridian, 9° east, meets the equator."""

UTM_ORIGIN = (500_000, 0)
STREETS = {
    "eastward": "LINESTRING (0 0, 1000 0)",
    "westward": "LINESTRING (1000 0, 0 0)",
    "bend": "LINESTRING (1000 0, 1400 200, 1400 600, 1000 800)",
    "dashed": "MULTILINESTRING ((1000 800, 400 800), (200 800, 0 800))",
    "south": "LINESTRING (0 800, 0 0)",
}
# At the equator, on WGS 84, with UTM's scale factor.
METRES_PER_DEGREE = (0.9996 * 111_319.49, 0.9996 * 110_574.27)


def degrees(east, north):
    return 9 + east / METRES_PER_DEGREE[0], north / METRES_PER_DEGREE[1]
