"""HTTP/2: many requests at once on a connection.

session     frames, by way of ngh2
heads       from a stream's fields to a request, and from a response's head to fields
stream      one request's responder
connection  its streams, their deadlines, and what the client may waste
"""
