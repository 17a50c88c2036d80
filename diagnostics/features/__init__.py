"""What detectors share: features, extracted from each segment once and stored as small records.

`segments` cuts the log. `blocks` averages each segment. From the blocks, `ocv_fit` learns the pack's OCV curve, and
`soc_deviation` finds how far each cell's state of charge lies from the median cell's on each day.
"""
