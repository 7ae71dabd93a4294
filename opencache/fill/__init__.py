"""Getting an object's bytes from its origin, once, for any number of readers.

order     what to fetch
fetches   the table of fetches under way, where a client finds one to share
fetch     one origin request in a task of its own, and each client's place at it
answers   what a fetch can come to; judge decides which, and heads makes the variant
window    the bytes that have arrived and that somebody still needs
keeper    stores them as they arrive
body      finds one client its next bytes: in a window, in the store, or by a new fetch

Say that two clients ask for different ranges of one cold film. The first starts a fetch of its
range, widened to whole slices. The second joins that fetch, since nothing is known of the film
yet. The answer is `Shared`, and the keeper publishes the film's head. Each client's `Body` now
looks for its own bytes. The second's are not in that window, so it leaves and starts a fetch of
its own range, for the same version. When the first client leaves, its fetch has no reader, and is
cut. The slices that it had completed stay, and the second client notices nothing. Had their ranges
been close, both would read one window, and the fetch would last for as long as either did.
"""
