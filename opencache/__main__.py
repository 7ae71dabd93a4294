from opencache.cli import main

main()
