"""A scenario as IQ samples: in recordings, or served live as if by an SDR at each gateway."""
