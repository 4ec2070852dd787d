"""What every part shares: recordings, spans, channel kinds and errors."""
