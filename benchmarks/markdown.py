"""Prints tables that paste into the docs."""


def print_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        end="\n\n",
        flush=True,
    )
