__version__ = "0.2.0"

# What marks a saved result in an archive, and the layout that doc/saved_format.rst describes.
RESULT_TAG = "TriqsPronyResult"
# The key of a result is that of its real-frequency function, with this ending.
RESULT_ENDING = "_result"
FORMAT_VERSION = 1
