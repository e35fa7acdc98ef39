"""A WSGI application that responds with the number of times it has seen the request's body."""

seen = []


def application(environ, start_response):
    body = environ["wsgi.input"].read()
    seen.append(body)
    times = str(seen.count(body)).encode()
    start_response("200 OK", [("Content-Length", str(len(times)))])
    return [times]
