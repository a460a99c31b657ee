from pyldfr._cli import main

main()
