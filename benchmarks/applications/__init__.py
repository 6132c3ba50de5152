"""Problems as engineers state them, and their timing beside the plain loop."""
