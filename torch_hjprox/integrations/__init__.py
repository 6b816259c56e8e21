"""Callbacks for trainers. Each module needs its trainer installed, so none is imported here."""
