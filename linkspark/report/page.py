def report_page(model, methods):
    return ""
