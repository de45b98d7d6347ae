"""A hook for MkDocs: the API page lists each call's keywords, and not `**options`."""

import inspect

import pdhet


def on_config(_):
    # The page's inspector looks through wrappers, and it is the wrapper that has the keywords.
    for _, call in inspect.getmembers(pdhet, inspect.isfunction):
        vars(call).pop("__wrapped__", None)


def on_page_content(content, page, **_):
    if page.file.src_uri == "api.md" and "<code>takeup</code>" not in content:
        raise RuntimeError("The API page lacks the calls' keywords.")
