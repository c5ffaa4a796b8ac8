"""The live loop, and the test that sizes itself."""
