# One peak of a beacon's posterior. A ring is one mode, with its mean at the centre.

float64 weight            # The weights of a beacon's modes sum to 1.
geometry_msgs/Point mean
float64[4] covariance     # Of x and y, row by row, in square metres.
