"""Makes tables that paste into the docs."""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def print_table(header, rows):
    print(table(header, rows), flush=True)
