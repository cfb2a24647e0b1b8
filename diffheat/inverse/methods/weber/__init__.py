"""Weber's space marching, from a sensor to the face."""
