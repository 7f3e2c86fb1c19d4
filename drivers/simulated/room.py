"""The ways in which a room, its antennas and its object differ from free space and a drawing."""

from dataclasses import dataclass

PROFILES = ("even", "corners", "flash", "slope")


@dataclass(frozen=True)
class Room:
    """Each part is off by default. docs/rooms.md defines them.

    The room's frame is the array's with its turntable at zero, and heights count from the array.
    """

    floor_reflection: float = 0.0
    array_height_m: float = 1.0
    wall_reflection: float = 0.0
    wall_x_m: float | None = None
    element_cosine_power: float | None = None
    element_ripple: float = 0.0
    axis_behind_m: float = 0.0
    height_offset_m: float = 0.0
    vertical_extent_m: float = 0.0
    object_scale: float = 1.0
    object_distortion: float = 0.0
    object_profile: str = "even"
    second_target_db: float | None = None
    second_target_offset_deg: float | None = None

    @property
    def peak_gain(self) -> float:
        """The most by which the images can raise an echo's power: all in phase, out and back."""
        return (1 + abs(self.floor_reflection) + abs(self.wall_reflection)) ** 4


#: A plausible laboratory, chosen so that each part shows. No room was measured for it. Concrete,
#: with a relative permittivity of 5.4, reflects -0.4 at normal incidence.
LAB = Room(
    floor_reflection=-0.4,
    wall_reflection=-0.4,
    element_cosine_power=1.0,
    element_ripple=0.05,
    axis_behind_m=0.05,
    vertical_extent_m=0.8,
    object_scale=1.03,
    object_distortion=0.03,
    object_profile="corners",
)
