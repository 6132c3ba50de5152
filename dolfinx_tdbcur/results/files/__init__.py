"""Files of results: the archive, and series for ParaView."""
