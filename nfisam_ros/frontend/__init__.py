"""From stamped readings to keyframes and factors."""
