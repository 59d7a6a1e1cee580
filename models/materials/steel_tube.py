"""Standard steel tubes: their nominal sizes, and how far a real one may differ from those."""

# By DN, the outer diameter and the usual wall of steel district-heating pipes, in mm.
NOMINAL_SIZES = {
    15: (21.3, 2.6), 20: (26.9, 2.6), 25: (33.7, 2.6), 32: (42.4, 2.6), 40: (48.3, 2.6), 50: (60.3, 2.9),
    65: (76.1, 2.9), 80: (88.9, 3.2), 100: (114.3, 3.6), 125: (139.7, 3.6), 150: (168.3, 4.0), 200: (219.1, 4.5),
    250: (273.0, 5.0), 300: (323.9, 5.6),
}  # fmt: skip
WALL_TOLERANCE_SHARE = 0.125


def is_nominal_diameter(outer_diameter_mm: float | None) -> bool:
    """Return whether an outer diameter is exactly that of a standard tube, and so was probably not measured."""
    return any(outer_diameter_mm == nominal_mm for nominal_mm, _ in NOMINAL_SIZES.values())


def tube_diameter_tolerance_mm(outer_diameter_mm: float) -> float:
    """Return the ± of a tube's outer diameter: 1 % or 0.5 mm, whichever is larger (Steel Tube Handbook)."""
    return round(max(0.01 * outer_diameter_mm, 0.5), 3)


def tube_wall_tolerance_mm(wall_mm: float) -> float:
    """Return the ± of a tube's wall: 12.5 % or 0.4 mm, whichever is larger (Steel Tube Handbook)."""
    return round(max(WALL_TOLERANCE_SHARE * wall_mm, 0.4), 3)
