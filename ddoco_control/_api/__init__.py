"""The controllers that users hold."""
