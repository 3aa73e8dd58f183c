"""`verify=True`: runs a copy of the flow again, finer in space and finer in time, and compares."""
