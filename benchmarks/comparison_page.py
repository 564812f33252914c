def show_all(t):
    pass
