"""Problems of estimation in PEtab."""
