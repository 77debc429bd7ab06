"""The bound on an expectation. The manual's page on the envelope explains its terms."""
