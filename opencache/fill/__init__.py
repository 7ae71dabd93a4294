"""Getting an object's bytes from its origin, once, for any number of readers.

order     what to fetch
fetches   the table of fetches under way, where a client finds one to share
fetch     one origin request in a task of its own, and each client's place at it
answers   what a fetch can come to; judge decides which, and heads makes the variant
window    the bytes that have arrived and that somebody still needs
keeper    stores them as they arrive
body      finds one client its next bytes: in a window, in the store, or by a new fetch
claims    tells the other workers what this one is fetching; mirror lets them share it

Say that two clients ask for different ranges of one cold film.

1. The first starts a fetch of its range, widened to whole slices. The second joins that fetch,
   since nothing is known of the film yet.
2. The answer is `Shared`, and the keeper publishes the film's head.
3. Each client's `Body.prepare` looks for its own first byte. The second's is not in that window,
   so it changes to a new fetch of its own range, for the same version.
4. The first client goes away. Its fetch has no reader left, and is cut. The slices that it had
   completed stay, and the second client notices nothing.

If the ranges are close, or the origin ignores ranges and sends it all, both read one window, and
the fetch lasts while either does. A part with no validator is `Private`: the second asks anew.
"""
