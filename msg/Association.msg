# Which beacon a range without an id came from.

builtin_interfaces/Time stamp  # Of the range.
float64 range                  # Metres.
string[] candidate_ids
float64[] beliefs              # One for each candidate. They sum to 1.
