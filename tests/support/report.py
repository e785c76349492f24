"""Names that a page, a plot or a spreadsheet could take for something else."""

HOSTILE = "<b>"
ARMS = ['"><script>document.title="x"</script>', "{{ 7*7 }} $x^$", "新しい共有パネル " + "W" * 120]
SEGMENTS = ["</table><img src=x>", "=1+1", "שלום"]
LONG = "_ $\\frac$ " + "m" * 150
METRICS = {
    "shares": {"type": "count", "behavior": "share", "unit": "<i>shares</i>"},
    "=1+1": {"type": "count", "behavior": "message", "direction": "down"},
    "retention": {"type": "retention", "days": 7, "behavior": "watch", "label": '<img src=x> 5" or "6" $x^$'},
    LONG: {"type": "ratio", "numerator": {"type": "sum", "behavior": "watch"}, "denominator": "=1+1"},
}
CAPTIONS = {"title": '</title><i>"Bold"</i> $x^$ パネル', "description": "<script>x</script> & *more* שלום"}
