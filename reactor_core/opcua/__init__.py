"""OPC UA through asyncua. No other folder touches its private members."""
