"""Work on a controller by its named points. It knows no bus, scheduler or wire."""
