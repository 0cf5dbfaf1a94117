# A beacon that has one place, as a row of the beacon map has it. All numbers are metres.

string id
geometry_msgs/Point position  # Its z is NaN if the height is left to the reader.
float64 sigma                 # Standard deviation of x and of y.
float64 height_sigma
float64 offset                # Added to its ranges. NaN if it is left to the reader.
float64 offset_sigma
