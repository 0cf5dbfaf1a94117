"""The public name of the mapper."""

from nfisam_ros.mapping.mapper import Mapper

__all__ = ["Mapper"]
