"""Reading a user's file with its mistakes located, and writing one safely.

    class Line(FileModel):
        port: str
        timeout: Duration = 0.5

    class Plant(FileModel):
        bus: list[Line]

    document = read_document(path, "plant file")
    plant = document.validate(Plant)            # entries with mistakes are noted and left out
    for line in plant.bus:
        if ...:
            document.problem((*line.where, "port"), "this port is used twice")
    document.finish()                           # one ConfigError with every mistake

Each mistake reads `FILE:LINE: KEY: what is wrong; did you mean ...?`.
"""
