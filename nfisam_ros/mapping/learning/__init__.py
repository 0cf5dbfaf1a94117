"""Learning the sensors' noise from how the readings fit the estimate."""
