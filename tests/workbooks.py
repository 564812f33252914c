"""An invented review, as a reviewer would keep it."""

import openpyxl

SHEETS = {
    "Read me": [["Invented trials of a drug against placebo"]],
    "Stroke": [
        [
            "Study",
            "Year",
            "Drug events",
            "Drug total",
            "Placebo events",
            "Placebo total",
            "Risk of bias",
        ],
        ["Alder", 2004, 2, 210, 7, 205, "Low"],
        ["Birch", 2006, 0, 88, 3, 90, "High"],
        ["Cedar", 2009, 0, 45, 0, 44, "Some concerns"],
        ["Damson", 2011, 5, 402, 11, 398, "Low"],
        ["Damson", 2011, 4, 405, 11, 398, "Low"],
        ["Elm", 2014, 1, 150, 6, 148, "High"],
        ["=Fir <b>&", 2018, 9, 1020, 15, 1011, "Some concerns"],
        ["Gum", 2020, 3, 300, 2, 310, "Low"],
    ],
    "Pain": [
        [
            "Study",
            "Drug mean",
            "Drug SD",
            "Drug n",
            "Placebo mean",
            "Placebo SD",
            "Placebo n",
            "Risk of bias",
        ],
        ["Alder", 31.2, 18.5, 210, 36.0, 19.1, 205, "Low"],
        ["Birch", 25.5, "NR", 88, 38.1, "NR", 90, "High"],
        ["Cedar", 40, 21, 45, 41.5, 20.2, 44, "Some concerns"],
        ["Elm", 28.9, 17.7, 150, 37.4, 18, 148, "High"],
        ["Gum", 33.3, None, 300, 35.2, None, 310, "Low"],
        ["Hazel", 30.1, 20.4, 64, 36.6, 19.5, 61, "Low"],
    ],
    "Survival": [
        ["Study", "HR (95% CI)", "Risk of bias"],
        ["Alder", "0.82 (0.61 to 1.10)", "Low"],
        ["Damson", "0.74 (0.58 to 0.94)", "Low"],
        ["Elm", "0.55 (0.33 to 0.92)", "High"],
        ["Gum", "0.97 (0.75 to 1.25)", "Low"],
    ],
}


def review(path, sheets=SHEETS):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for row in sheet.iter_rows(max_col=1):
            row[0].data_type = "s"
    book.save(path)
    return path
