"""From a file's bytes to its sheets: text, workbooks, RevMan's files and statistical packages'."""
