"""A sketch of the body with its layers, faces and sensors.

It is written as SVG directly, since one more Matplotlib figure would slow a report by a sixth.
"""
