"""CCSDS orbit messages (502.0-B) and conjunction messages (508.0-B). Nothing here needs torch."""
