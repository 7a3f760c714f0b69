"""The release number. Every release needs its own, since a cluster's workers are told apart by it."""

VERSION = "0.4.0"
