"""A difference that cannot be applied to a saved run."""

from nfisam_ros.errors import InputError


class Refusal(InputError):
    def __init__(self, difference: str, subject: str = "it") -> None:
        super().__init__(
            f"{difference}. Restore {subject} to go on with this run. To begin a new run, move the checkpoint away: "
            "beacons.file can read the map that was exported beside it"
        )
